"""`python -m jaxlp`."""

from jaxlp._cli import main

raise SystemExit(main())
