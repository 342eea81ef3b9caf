"""The max-flow engines by name."""

from .maxflow import Engine, PyMaxflow
from .push_relabel import PushRelabel

ENGINES: dict[str, type[Engine]] = {
    "auto": PushRelabel,
    "push-relabel": PushRelabel,
    "pymaxflow": PyMaxflow,
}
