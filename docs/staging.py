"""A hook of MkDocs: lay the source out as it installs, so that the reference can be read."""

import shutil
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent


def on_startup(**_: Any) -> None:
    package = ROOT / "build" / "source" / "hedgerow"
    shutil.rmtree(package, ignore_errors=True)
    for folder in ("inference", "models"):
        shutil.copytree(ROOT / folder, package / folder)
    (package / "__init__.py").touch()
