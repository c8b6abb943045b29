"""The methods. Their public names are in `anchorjax`."""
