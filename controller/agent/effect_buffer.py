"""An agent's output. The agent does no I/O itself: it returns effects, and the control plane applies them."""

from qoscast.controller.agent.events import Effect


class EffectBuffer:
    """Collects the effects that an agent produces while it handles one event."""

    def __init__(self) -> None:
        self._effects: list[Effect] = []

    def emit(self, effect: Effect) -> None:
        self._effects.append(effect)

    def take(self) -> list[Effect]:
        effects, self._effects = self._effects, []
        return effects
