"""What do the records look like?"""

from typing import Annotated

from msgspec import Meta

from consumers.core.messages.results import Report, Sample
from consumers.core.units import LAST_MS, iso_time
from consumers.events.config import DEFAULT_DELTA, WindowConfig
from consumers.events.format import RecordFormat
from consumers.events.monitor import WindowMonitor, percent
from consumers.events.window import Window
from consumers.formats.batch import Batch
from sketches.extension import Column, Keys
from sketches.reservoir import Reservoir

_MAX_SIZE = 1000  # A result is one Kafka message.


class SampleConfig(WindowConfig, frozen=True, kw_only=True):
    size: Annotated[int, Meta(ge=1, le=_MAX_SIZE)] | None = None
    squared: bool = False
    fields: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.squared and not self.weight:
            raise ValueError('"squared" needs a "weight"')
        if self.size and self.epsilon:
            raise ValueError('give "size" or "epsilon", not both')
        if self.delta != DEFAULT_DELTA and not self.epsilon:
            raise ValueError('"delta" sizes a sample only together with "epsilon"')


class SampleMonitor(WindowMonitor[Reservoir]):
    question = "sample by {weight}"
    config_type = SampleConfig
    config: SampleConfig
    needs_key = False

    def __init__(self, config: SampleConfig, source: RecordFormat) -> None:
        named = (
            *config.key,
            *(config.fields or source.usual_fields),
            *filter(None, [config.weight]),
        )
        self._shown = tuple(dict.fromkeys(named))
        if not self._shown:
            raise ValueError('say which fields to show, such as fields = ["user", "path"]')
        self.signed_weights = config.squared
        super().__init__(config, source)
        if self._empty.size > _MAX_SIZE:
            raise ValueError(
                f"that needs {self._empty.size} records, over {_MAX_SIZE}. Raise epsilon"
            )

    @property
    def kept_width(self) -> int:
        return len(self._shown) + 1

    def shown_fields(self) -> tuple[str, ...]:
        return self._shown

    def new_sketch(self) -> Reservoir:
        return self.seeded_sketch(0)

    def seeded_sketch(self, salt: int) -> Reservoir:
        config = self.config
        size = None if config.epsilon else config.size or 10
        return Reservoir(
            size, epsilon=self.epsilon, delta=config.delta, squared=config.squared, seed=salt
        )

    def update(self, sketch: Reservoir, batch: Batch) -> None:
        fields = self.selection.keys(batch, self._shown).columns
        sketch.update(
            Keys([Column.of_integers(batch.time_ms), *fields]), self.selection.weights(batch)
        )

    def report(self, window: Window[Reservoir]) -> Report:
        drawn = sorted(window.sketch.sample(), key=lambda record: record[0])
        return Report(
            samples=[
                Sample(iso_time(min(time_ms, LAST_MS)), self.selection.show(self._shown, values))
                for time_ms, *values in drawn
            ]
        )

    def guarantee(self) -> str:
        weight = f"squared {self.config.weight}" if self.config.squared else self.config.weight
        text = f"{self._empty.size} independent draws, {f'by {weight}' if weight else 'uniform'}"
        if self.config.epsilon:
            text += f"; a share within {percent(self.epsilon)}, {self.how_often()}"
        return text
