"""Which block of the model states each kind of unit."""

from control.errors import ControlError
from control.microgrid.generator import Generator
from control.microgrid.link import Link
from control.microgrid.load import Load
from control.microgrid.renewable import Renewable
from control.microgrid.sink import Sink
from control.microgrid.storage import Storage
from control.microgrid.unit import Unit
from control.model.generator import GeneratorModel
from control.model.link import LinkModel
from control.model.load import LoadModel
from control.model.renewable import RenewableModel
from control.model.sink import SinkModel
from control.model.storage import StorageModel
from control.model.unit import UnitModel

UNIT_MODELS: dict[type[Unit], type[UnitModel]] = {
    Generator: GeneratorModel,
    Storage: StorageModel,
    Renewable: RenewableModel,
    Sink: SinkModel,
    Link: LinkModel,
    Load: LoadModel,
}


def model_class(unit: Unit) -> type[UnitModel]:
    """The block of the unit's kind, or of the kind that it is derived from."""
    for kind in type(unit).__mro__:
        if kind in UNIT_MODELS:
            return UNIT_MODELS[kind]
    raise ControlError(f"{type(unit).__name__} has no block of the model; add one to UNIT_MODELS in model/kinds.py")
