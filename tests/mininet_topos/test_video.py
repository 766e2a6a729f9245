"""The `video` key, the clip, and the counting of frames. tests/lab/test_dashboard.py sends real video."""

import json
import shutil
import subprocess
import zlib
from io import BytesIO
from pathlib import Path

import pytest
from click.testing import CliRunner

from qoscast.commands.runs import sim
from qoscast.controller.model.errors import InputError
from qoscast.controller.model.units import MS, SECOND
from qoscast.mininet_topos.lab.video.clip import Clip, decoder_command, encode, read_pictures
from qoscast.mininet_topos.lab.video.frame_counter import FrameCounter
from qoscast.mininet_topos.scenarios.reader import read_scenario
from qoscast.mininet_topos.scenarios.scenario import ClipSettings, Overrides
from qoscast.mininet_topos.scenarios.writer import scenario_file

CHANNEL = {"name": "tv", "group": "239.1.1.1", "sources": "h1", "delay_bound": "50ms"}
needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not on PATH")


@pytest.mark.parametrize(
    ("channel", "videos", "error"),
    [
        ({}, [{"channel": "radio"}], r"video\[0\].channel: unknown channel"),
        ({}, [{}, {}], r"video\[1\].channel: tv already has a video"),
        ({}, [{"watch": "h1"}], "watch: h1 is a source"),
        ({}, [{"watch": []}], "watch: "),
        ({}, [{"watch": [f"h{n}" for n in range(2, 11)]}], "over the limit of 8 watching hosts"),
        ({}, [{"file": "none.mp4"}], "file: there is no file"),
        ({}, [{"file": "x" * 5000}], "file: "),
        ({}, [{"bitrate": "3Mbit"}], "bitrate: must be from"),
        ({}, [{"key_frame_interval": "11s"}], "must be at most 10 s"),
        ({"rate": "700kbit"}, [{}], "raise the channel's rate"),
        ({"rate": "1Mbit"}, [{}], "send_rate of at most 0.24 Mbit/s"),
    ],
)
def test_a_bad_video_is_refused_with_its_place(tmp_path, channel, videos, error):
    scenario = {
        "topology": "waxman:nodes=10",
        "channels": [CHANNEL | channel],
        "video": [{"watch": "h2"} | each for each in videos],
    }
    (path := tmp_path / "scenario.json").write_text(json.dumps(scenario))
    with pytest.raises(InputError, match=error):
        read_scenario(path, Overrides())


def test_a_saved_scenario_keeps_its_video(tmp_path):
    (tmp_path / "clip.mp4").touch()
    video = {"watch": "h2", "file": "clip.mp4", "bitrate": "250kbit", "key_frame_interval": "0.5s"}
    scenario = {"topology": "waxman:nodes=10", "channels": [CHANNEL], "video": [video]}
    (path := tmp_path / "scenario.json").write_text(json.dumps(scenario))
    first = read_scenario(path, Overrides())
    assert first.videos[0].clip == ClipSettings(tmp_path / "clip.mp4", 250_000, 500 * MS)
    (path := tmp_path / "saved.yaml").write_text(scenario_file(first, []))
    assert read_scenario(path, Overrides()).videos == first.videos


def test_the_simulator_runs_the_example_without_its_video():
    result = CliRunner().invoke(sim, [str(Path(__file__).parents[2] / "examples" / "video.yaml")])
    assert "the simulator has no video" in result.output
    assert "h3 is hitless" in result.output


def counts(clip, arrivals):
    counter = FrameCounter(Clip((), tuple(zlib.crc32(bytes([each])) for each in clip)))
    for number, frame in arrivals:
        counter.add(bytes([frame]), number * 40 * MS)
    return counter.frames, counter.damaged, counter.missing


def test_frames_are_counted_across_repeats_of_the_clip():
    clip, damaged = range(100), 255
    assert counts(clip, [(0, damaged), *((n, n % 100) for n in range(50, 250))]) == (200, 0, 0)
    assert counts(clip, [(97, 97), (101, damaged), (102, 2)]) == (3, 1, 3)
    assert counts(clip, [(5, 5), (206, 6)]) == (2, 0, 200)
    assert counts(clip, [(5, 5), (20, 6)]) == (2, 0, 0), "a late frame is not missing"
    still = [1] * 50 + [2] * 50
    assert counts(still, [(n, still[n % 100]) for n in range(300)]) == (300, 0, 0)


@needs_ffmpeg
def test_a_lost_frame_of_a_users_file_damages_the_rest_until_a_key_frame(tmp_path):
    file = tmp_path / "-my: clip.avi"
    source = "testsrc2=size=90x120:rate=10:duration=2,scroll=horizontal=0.05"
    subprocess.run(["ffmpeg", "-v", "error", "-f", "lavfi", "-i", source, f"file:{file}"], check=True)
    clip = encode(ClipSettings(file, 600_000, SECOND))
    assert len(clip.frames) == len(clip.checksums) == 50
    sent = b"".join(clip.frames[:10] + clip.frames[11:] + clip.frames)
    output = subprocess.run(decoder_command("pipe:0"), input=sent, capture_output=True, check=True).stdout
    counter = FrameCounter(clip)
    for number, jpeg in enumerate(read_pictures(BytesIO(output))):
        counter.add(jpeg, number * 40 * MS)
    assert (counter.frames, counter.damaged, counter.missing) == (99, 14, 1)


@needs_ffmpeg
def test_a_file_that_is_no_video_is_named(tmp_path):
    (file := tmp_path / "notes.mp4").write_text("no video")
    with pytest.raises(InputError, match=r"cannot read a video from .*notes\.mp4"):
        encode(ClipSettings(file, 600_000, SECOND))
