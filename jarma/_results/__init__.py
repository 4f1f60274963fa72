"""What users hold: fits, forecasts, their text, tables and files. Imports every layer below."""
