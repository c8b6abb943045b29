"""`solve`: its loop, when it stops, and the derivatives of its answer."""
