from .explanation import Narrator as Narrator
from .tables import Table as Table
