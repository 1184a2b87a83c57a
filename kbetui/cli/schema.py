"""The command `schema`."""

import json
from argparse import Namespace

from kbetui.config.json_schema import config_schema


def schema_command(arguments: Namespace) -> int:
    print(json.dumps(config_schema(), indent=2))
    return 0
