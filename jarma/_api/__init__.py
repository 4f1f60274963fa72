"""The functions that users call on data in any container. The top layer."""
