"""Notes played on a MIDI port as they come."""

import mido

from sbs_torch._values import InputError


class MidiPort:
    """The one output whose name holds ``name``, or if there is none, a new one of that name."""

    def __init__(self, name: str) -> None:
        if not name.strip():
            raise InputError("--midi-port needs a name")
        try:
            known: list[str] = mido.get_output_names()
            found = [x for x in known if x == name]
            found = found or [x for x in known if name.casefold() in x.casefold()]
            if len(found) > 1:
                raise InputError(f"--midi-port {name!r} could be any of: {', '.join(found)}")
            self.name: str = found[0] if found else name
            self.is_new = not found
            self._port = mido.open_output(self.name, virtual=self.is_new)
        except ImportError as error:
            raise InputError(
                f"--midi-port needs python-rtmidi: pip install 'sbs-torch[midi]' ({error})"
            ) from error
        except NotImplementedError as error:  # Windows has no virtual ports
            others = ", ".join(known) or "none"
            raise InputError(f"there is no MIDI port {name!r}; there are: {others}") from error
        except (OSError, SystemError) as error:
            raise InputError(f"the MIDI port {name!r} cannot be opened: {error}") from error
        self._key: int | None = None

    def press(self, key: int, velocity: int) -> None:
        self.release()
        self._key = min(max(key, 0), 127)
        self._port.send(mido.Message("note_on", note=self._key, velocity=velocity))

    def release(self) -> None:
        if self._key is not None:
            self._port.send(mido.Message("note_off", note=self._key))
            self._key = None

    def close(self) -> None:
        self.release()
        self._port.close()
