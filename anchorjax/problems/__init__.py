"""The problem forms. Their public names are in `anchorjax`."""
