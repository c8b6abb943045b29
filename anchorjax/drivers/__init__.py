"""The drivers. Their public names are in `anchorjax`."""
