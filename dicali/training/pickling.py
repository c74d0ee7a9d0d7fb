"""Let a callback pickle as its arguments and its state, so that no internal class is named."""

from typing import Any

from lightning.pytorch import Callback

from dicali.support.warning import collecting_warnings

#: Of the form in which callbacks pickle. Releases up to 0.3.0 pickled their attributes instead.
_VERSION = 1
#: Lightning attaches these at each run. They are methods of the module, which would come along.
_OF_LIGHTNING = {"log", "log_dict"}
#: What earlier releases kept as attributes, and today's callbacks do not.
_OBSOLETE = {"_capture", "_densities", "_steps", "_writers", "map"}


class PicklesAsArguments(Callback):
    """Is built again from its constructor's arguments as it is unpickled, and given its progress.

    Attributes that a subclass or the user has added are pickled as they are.
    """

    def _constructor_arguments(self) -> dict[str, Any]:
        """What dicali's own constructor must be given for a callback like this one."""
        raise NotImplementedError

    def _progress_so_far(self) -> dict[str, Any]:
        """What it has learnt since, in plain types and public classes."""
        raise NotImplementedError

    def _build_again(self, arguments: dict[str, Any], progress: dict[str, Any]) -> None:
        raise NotImplementedError

    def _build_from_attributes(self, attributes: dict[str, Any]) -> None:
        """As ``_build_again``, from a pickle of version 0.3.0 or earlier."""
        raise NotImplementedError

    def _note_own_attributes(self, earlier: set[str]) -> None:
        """Call this at the end of the constructor, with the attributes that it began with."""
        self._own_attributes = {*vars(self), "_own_attributes"} - earlier

    def __getstate__(self) -> dict[str, Any]:
        added = vars(self).keys() - self._own_attributes - _OF_LIGHTNING
        return {
            "dicali_callback": _VERSION,
            "arguments": self._constructor_arguments(),
            "progress": self._progress_so_far(),
            "added": {name: vars(self)[name] for name in added},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("dicali_callback", 0) > _VERSION:
            raise ValueError("The callback was pickled by a newer dicali. Upgrade dicali.")
        with collecting_warnings():  # they were given when the callback was made
            if "dicali_callback" in state:
                self._build_again(state["arguments"], state["progress"])
                added = state["added"]
            else:
                self._build_from_attributes(state)
                names = state.keys() - self._own_attributes - _OF_LIGHTNING - _OBSOLETE
                added = {name: state[name] for name in names}
        vars(self).update(added)
