from ._layer import RDLSE
from ._models import GAC, ChanVese, EdgeBased, Force, Motion
__version__ = "0.1.0"
