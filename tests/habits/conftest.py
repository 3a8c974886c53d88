import numpy as np
import pytest


@pytest.fixture
def pupils(holzinger_data):
    """With the age in three words, and once more with every tenth missing."""
    years = holzinger_data["ageyr"]
    data = holzinger_data.assign(age=np.select([years < 13, years > 13], ["young", "old"], "mid"))
    return data.assign(gappy=data["age"].mask(data.index % 10 == 0))
