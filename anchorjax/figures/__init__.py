"""The experiments behind the command line. Nothing here is public."""
