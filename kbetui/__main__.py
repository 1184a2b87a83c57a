import sys

from kbetui.cli.main import main

sys.exit(main())
