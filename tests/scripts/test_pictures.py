import runpy
from pathlib import Path

import numpy as np
from PIL import Image

ROOT = Path(__file__).parents[2]


def test_the_script_remakes_the_manuals_frame_and_map(tmp_path, monkeypatch):
    names = ["frame.png", "marsh.png"]
    monkeypatch.setattr("sys.argv", ["pictures.py", *names, "--out", str(tmp_path)])
    runpy.run_path(str(ROOT / "scripts" / "pictures.py"), run_name="__main__")
    for name in names:
        with Image.open(tmp_path / name) as new, Image.open(ROOT / "docs/images" / name) as kept:
            assert new.size == kept.size
            change = np.asarray(new.convert("RGB"), int) - np.asarray(kept.convert("RGB"))
        assert np.abs(change).mean() < 4  # Lettering differs a little between library versions.
