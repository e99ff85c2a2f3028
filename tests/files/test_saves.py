from rot_net.party.following import QUIET, QUIET_IF_CUT_SHORT, Saves


def watched(tmp_path, text="mill,25\n"):
    file = tmp_path / "mine.csv"
    file.write_text(text)
    said = []
    return file, Saves([file], said.append), said


def test_save_counts_once_when_the_file_has_been_quiet(tmp_path):
    file, saves, _ = watched(tmp_path)
    assert not saves.is_new(0.0)
    file.write_text("mill,1\n")
    assert not saves.are_at_rest
    assert not saves.is_new(1.0)
    file.write_text("mill,1\ncafe,2\n")
    assert [saves.is_new(now) for now in (2.0, 2.0 + QUIET, 9.0)] == [False, True, False]
    assert saves.are_at_rest


def test_text_that_stops_within_a_line_is_reported_and_given_longer(tmp_path):
    file, saves, said = watched(tmp_path)
    file.write_text("mill,2")
    assert [saves.is_new(now) for now in (0.0, 1.0, QUIET_IF_CUT_SHORT)] == [False, False, True]
    assert "may be half written" in said[0]


def test_file_that_never_ended_its_line_is_not_doubted(tmp_path):
    file, saves, said = watched(tmp_path, "mill,25")
    file.write_text("mill,2")
    assert ([saves.is_new(now) for now in (0.0, QUIET)], said) == ([False, True], [])
