"""MODULE FUNCTION ANSWER ARGUMENT...: write the result as JSON, with the files that cspi ran."""

import gc
import json
import sys
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path


def plain(value):
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    return value.tolist()


gc.set_threshold(100_000)  # The libraries import sooner.
module, function, answer, *arguments = sys.argv[1:]
result = getattr(import_module(module), function)(*arguments)
sources = {
    name: str(Path(loaded.__file__).resolve())
    for name, loaded in list(sys.modules.items())
    if name.partition(".")[0] == "cspi"
}
Path(answer).write_text(json.dumps([result, sources], default=plain))
