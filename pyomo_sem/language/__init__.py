"""Model text to `Spec`. Knows nothing of Pyomo or of data beyond column names."""

from pyomo_sem.language.names import guess_columns as guess_columns
from pyomo_sem.language.parsing import parse as parse
from pyomo_sem.language.printing import format_expr as format_expr
from pyomo_sem.language.printing import format_spec as format_spec
from pyomo_sem.language.resolving import resolve as resolve
from pyomo_sem.language.source import MissingColumnError as MissingColumnError
from pyomo_sem.language.source import read_model_text as read_model_text
from pyomo_sem.language.spec import Spec as Spec
from pyomo_sem.language.statements import Parsed as Parsed
