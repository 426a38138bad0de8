"""A Griffe extension that shows each default in the API reference as its value.

Read from the source alone, γ's would be `Settings.gamma`, and those of `Goal` calls of `setting`.
"""

import inspect
from typing import Any

import griffe

import cspi


class RealDefaults(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        griffe.DataclassesExtension().on_package(pkg=pkg)  # It would otherwise run after this.
        for name in set(cspi.__all__) - {"InputError", "plots"}:
            shown = pkg[name].parameters
            for real in inspect.signature(getattr(cspi, name)).parameters.values():
                required = real.default is real.empty
                shown[real.name].default = None if required else repr(real.default)
