from contextlib import closing

import pytest

from tests.pipelines.service.supervisor.island import Island


@pytest.fixture
def island(tmp_path, request):
    with closing(Island(tmp_path, getattr(request, "param", "advise"))) as island:
        yield island
