import pytest

import rot_net
from rot_net.files.staging import staged
from rot_net.files.text import write_file


def test_error_names_the_users_file_and_not_its_draft(tmp_path):
    with pytest.raises(rot_net.InputError) as refusal, staged(tmp_path) as stage:
        (stage.draft / "plan.csv").mkdir()
        write_file(stage.draft / "plan.csv", "")
    assert str(refusal.value).startswith(f"{tmp_path / 'plan.csv'}: this is a folder")
