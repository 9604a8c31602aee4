"""The live table."""

from typing import Any

from bluesky.callbacks.best_effort import BestEffortCallback


class Table(BestEffortCallback):
    """Bluesky's usual table, with room for a contrast and a last line on what a loop achieved."""

    def __init__(self) -> None:
        super().__init__()
        self.disable_plots()  # they would draw in the plan's time; the live view does not
        self._result = ""

    def descriptor(self, doc: Any) -> Any:
        keys = {
            key: about | {"precision": 8} if key.endswith("contrast") else about
            for key, about in doc["data_keys"].items()
        }
        return super().descriptor(doc | {"data_keys": keys})

    def event(self, doc: Any) -> Any:
        if "strehl_left" in (data := doc["data"]):
            self._result = f"Strehl ratio {data['strehl_before']:.3f} -> {data['strehl_left']:.3f}"
        return super().event(doc)

    def stop(self, doc: Any) -> Any:
        result, self._result = self._result, ""
        super().stop(doc)
        if result and doc["exit_status"] == "success":
            print(result)
