"""Where the public data sets are. They are not in the repository: point FDEM_DATA at them."""

import os
from pathlib import Path

DATA = Path(os.environ.get("FDEM_DATA", Path(__file__).parents[2] / "shared" / "data"))
