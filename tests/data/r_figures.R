# Writes r_figures.json. Needs R with forecast and jsonlite: Rscript r_figures.R
suppressMessages(library(forecast))
tight <- list(reltol = 1e-14, maxit = 2000)
air <- log(AirPassengers)
season <- list(order = c(0, 1, 1), period = 12)
describe <- function(fit) list(coef = unname(coef(fit)), sigma2 = fit$sigma2, loglik = fit$loglik, stderr = unname(sqrt(diag(fit$var.coef))))
portmanteau <- function(x, lag, fitdf) with(Box.test(x, lag, "Ljung-Box", fitdf), unname(c(statistic, p.value, parameter)))
huron <- arima(LakeHuron, c(1, 0, 1), optim.control = tight)
differenced <- arima(diff(diff(air, 12)), c(0, 0, 1), list(order = c(0, 0, 1), period = 12), include.mean = FALSE, optim.control = tight)
gapped <- replace(as.numeric(LakeHuron), c(10, 11, 40), NA)
figures <- list(
  css_huron = describe(arima(LakeHuron, c(1, 0, 1), method = "CSS", optim.control = tight)),
  css_airline = describe(arima(air, c(0, 1, 1), season, method = "CSS", optim.control = tight)),
  subset_sunspots = describe(arima(sunspot.year, c(3, 0, 0), fixed = c(NA, 0, NA, NA), transform.pars = FALSE, optim.control = tight)),
  fixed_mean_huron = describe(arima(LakeHuron, c(1, 0, 1), fixed = c(NA, NA, 580), optim.control = tight)),
  huron_residuals = as.numeric(residuals(huron)),
  huron_ljung_box = portmanteau(residuals(huron), 10, 2),
  huron_jarque_bera = with(tseries::jarque.bera.test(residuals(huron)), unname(c(statistic, p.value))),
  airline_ljung_box = portmanteau(residuals(differenced), 24, 2),
  gapped_acf = c(acf(gapped, 5, plot = FALSE, na.action = na.pass)$acf),
  gapped_ljung_box = portmanteau(gapped, 5, 0),
  huron_pacf = c(pacf(LakeHuron, 5, plot = FALSE)$acf),
  huron_kpss = sapply(c("mu", "tau"), function(type) urca::ur.kpss(LakeHuron, type, use.lag = 2)@teststat, USE.NAMES = FALSE),
  seasonal_strength = unname(c(forecast:::seas.heuristic(AirPassengers), forecast:::seas.heuristic(ts(sunspot.year, frequency = 11)))),
  airline_auto = unname(arimaorder(auto.arima(air)))
)
writeLines(jsonlite::toJSON(figures, digits = 10, auto_unbox = TRUE), "r_figures.json")
