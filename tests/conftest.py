import shutil
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of measured data and reference solutions that may lie beside the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("needs the folder ../shared, which is not part of the repository")
    return folder


@pytest.fixture(scope="module")
def browser():
    """The system's Chromium, as a playwright `Browser`."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium: apt-get install chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        # It is to reach nothing but the files and the servers of the tests.
        only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        launched = playwright.chromium.launch(executable_path=chromium, args=[only_loopback])
        yield launched
        launched.close()


# Nearly all of numba's compiling falls to the first file. While one worker is at it, the other takes files that need
# no compiled code, or both would compile the same. The slowest files come next, so that the workers end together.
FIRST = (
    "control/test_controller_contract.py",
    "forecast/history",
    "pipelines/engine",
    "scenarios",
    "forecast",
    "pipelines/downloads",
    "pipelines/intake",
    "pipelines/studies/quality",
    "pipelines/site",
    "control/test_hindsight.py",
    "pipelines/service",
    "test_",
    "promises",
    "pipelines/studies",
)


def pytest_collection_modifyitems(items):
    def place(item):
        path = item.path.relative_to(Path(__file__).parent).as_posix()
        return next((place for place, start in enumerate(FIRST) if path.startswith(start)), len(FIRST))

    items.sort(key=place)
