"""Arrays and frames in, frames out. Imports the layers up to `_batching`."""
