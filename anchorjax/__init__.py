from anchorjax import prox
from anchorjax._over import over

__all__ = ["over", "prox"]
