"""Where data comes from and lies: sources, readers, the workspace and DuckDB."""

from matformer.moved import old_attributes
from matformer.siblings import folders_of

__path__ = folders_of(__name__)
__getattr__ = old_attributes(__name__)
