"""`cddb serve` over plain HTTP: its results, its refusals and who may use it."""

import io
import json
import struct
import subprocess
import zlib

import pytest
from PIL import Image

from serving import Server, finish, form, png
from support import FIXTURES, SAMPLE, cddb, write_crop

OLD_MODEL = FIXTURES / "models/format-1.safetensors"


@pytest.fixture(scope="module")
def server():
    limits = ["--max-body", 1, "--max-pixels", 300 * 300, "--max-nfe", 50, "--read-timeout", 1]
    with Server(*limits) as running:
        yield running


def by_command(tmp_path, source, *options, name="out.png"):
    cddb("restore", source, "-o", tmp_path / name, *options)
    return (tmp_path / name).read_bytes()


def test_one_line_of_curl(server, tmp_path):
    command = ["curl", "-sS", "--fail", "--noproxy", "*", "--data-binary", f"@{SAMPLE}"]
    run = subprocess.run(
        [*command, f"{server.address}/v1/restore"], capture_output=True, timeout=60
    )
    assert run.stdout == by_command(tmp_path, SAMPLE), run.stderr


@pytest.mark.parametrize(
    "query",
    [
        "nfe=3&seed=7&step-size=0.5&spacing=quadratic",
        "method=cddb-deep&guidance=adjoint&ot-ode&no-clip-denoise",
        "task=sr4x-pool&noise-sigma=0.02&gradient-steps=2",
        "task=deblur&kernel=gaussian:1.2",
        "task=jpeg",
        "task=inpaint-center",
        "method=ddnm&nfe=3",
        "method=admm-tv&nfe=3",
        "tile=32&overlap=8",
    ],
)
def test_options_mean_what_they_do_on_the_command_line(server, tmp_path, query):
    source = write_crop(tmp_path / "in.jpg", 14, 12)
    expected = by_command(tmp_path, source, *(f"--{option}" for option in query.split("&")))
    assert server.post(source.read_bytes(), query).picture() == expected
    assert server.post(source.read_bytes(), query.replace("-s", "_s")).picture() == expected


def test_formats_and_transparency(server, tmp_path):
    source = write_crop(tmp_path / "in.png", 9, 7)
    reply = server.post(source.read_bytes(), "format=jpg&quality=70")
    assert reply.headers["Content-Type"] == "image/jpeg"
    assert reply.picture() == by_command(tmp_path, source, "--quality", 70, name="out.jpg")
    Image.new("LA", (5, 4), (90, 128)).save(source)
    assert server.post(source.read_bytes()).picture() == by_command(tmp_path, source)


def test_masks_and_kernels_come_as_parts(server, tmp_path):
    source, mask = write_crop(tmp_path / "in.png", 20, 16), Image.new("L", (20, 16))
    mask.paste(255, (4, 4, 9, 9)), mask.save(tmp_path / "mask.png")
    parts = form(mask=(tmp_path / "mask.png").read_bytes(), picture=source.read_bytes())
    expected = by_command(tmp_path, source, "--task", "inpaint", "--mask", tmp_path / "mask.png")
    assert server.post(query="task=inpaint", **parts).picture() == expected

    (tmp_path / "kernel.txt").write_text("1, 2, 1\r\n0, 3, 1\r\n", "utf-16")
    mask.crop((2, 2, 7, 7)).save(tmp_path / "kernel.png")
    for kernel in (tmp_path / "kernel.txt", tmp_path / "kernel.png"):
        parts = form(picture=source.read_bytes(), kernel=kernel.read_bytes())
        expected = by_command(tmp_path, source, "--task", "deblur", "--kernel", kernel)
        assert server.post(query="task=deblur", **parts).picture() == expected


def with_size(file, width, height):
    header = b"IHDR" + struct.pack(">II", width, height) + file[24:29]
    return file[:12] + header + struct.pack(">I", zlib.crc32(header)) + file[33:]


@pytest.mark.parametrize(
    ("query", "status", "cause"),
    [
        ("nfe=51", 400, "more than this server's 50"),
        ("method=dps", 400, "1000 steps"),
        ("nfe=0", 400, "nfe is 0"),
        ("nfe=two", 400, "nfe is `two`"),
        ("nfe=1&nfe=2", 400, "twice"),
        ("step-size=nan", 400, "step size"),
        ("step-size=1e6", 422, "step size"),
        ("tile=2048", 400, "at most 1024"),
        ("quality=50", 400, "format=jpg"),
        ("task=deblur", 400, "kernel"),
        ("task=inpaint", 400, "no mask"),
        ("task=%0Aforged%22", 400, 'no task `\\nforged"`'),
        ("device=cpu", 400, "no option `device`"),
    ],
)
def test_a_bad_option_is_named(server, query, status, cause):
    assert cause in server.post(png(6, 6), query).error(status)


def test_a_bad_body_is_named(server):
    good = png(6, 6)
    assert "no picture" in server.post(b"").error(400)
    assert "picture: it is damaged" in server.post(b"just words").error(400)
    assert "cannot decode" in server.post(good[:60]).error(400)
    assert "90000 pixels" in server.post(png(76, 75)).error(413)
    assert "100000x100000" in server.post(with_size(good, 100_000, 100_000)).error(413)
    assert "1 MiB" in server.post(bytes(8 << 20)).error(413)
    assert "1 MiB" in server.post(iter([bytes(1 << 18)] * 5)).error(413)
    assert "over 1 s" in finish(server.begin(good[:20], length=len(good))).error(408)
    assert "compressed" in server.post(good, headers={"Content-Encoding": "gzip"}).error(415)

    bomb = with_size(good, 16_000, 16_000)
    for parts, cause in [
        (form(image=good), "`image` is unknown"),
        (form(picture=good, mask=good), "takes no mask"),
        (form(picture=good, mask=bomb), "the mask is 16000x16000"),
        (form(picture=good, kernel=bomb), "kernel: the kernel is 16000 pixels"),
        (form(picture=good) | {"body": b"--cut\r\nbroken"}, "form is damaged"),
    ]:
        assert cause in server.post(**parts).error(400)
    assert "no such route" in server.get("/v1/other").error(404)
    assert "GET" in server.get("/v1/restore").error(405)
    server.await_pictures(0)
    assert server.metric("request_memory_bytes") == 0


def test_a_silent_connection_is_closed(server):
    connection = server.connect()
    connection.connect(), connection.sock.sendall(b"POST /v1/restore HTTP/1.1\r\n")
    assert connection.sock.recv(1) == b""
    connection.close()


def test_no_request_names_a_file(server, tmp_path):
    kernel, picture = tmp_path / "kernel.txt", write_crop(tmp_path / "in.png", 6, 6)
    kernel.write_text("1 1")
    good = picture.read_bytes()
    assert "no model" in server.post(good, f"model={OLD_MODEL}").error(404)
    assert "no kernel" in server.post(good, f"task=deblur&kernel={kernel}").error(400)
    assert "cannot be named" in server.post(good, f"task=inpaint&mask={picture}").error(400)
    assert "no option" in server.post(good, f"output={tmp_path}/out.png").error(400)
    named = form(picture=good, kernel=bytes(kernel))
    assert "not a number" in server.post(query="task=deblur", **named).error(400)
    assert "not a PNG" in server.post(f"http://{server.address}/v2".encode()).error(400)


def test_several_models_go_by_name_or_by_task(tmp_path):
    source, jpeg = (
        write_crop(tmp_path / "in.jpg", 8, 8),
        FIXTURES / "../../weights/jpeg.safetensors",
    )
    with Server("--model", f"old={OLD_MODEL}", "--model", jpeg) as server:
        for query, model in [("", OLD_MODEL), ("model=jpeg", jpeg), ("task=jpeg", jpeg)]:
            expected = by_command(tmp_path, source, "--model", model)
            assert server.post(source.read_bytes(), query).picture() == expected
        assert "Cddb-Warning" not in server.post(png(4, 4)).headers
        foreign = server.post(png(4, 4), "model=jpeg&task=sr4x-pool")
        assert foreign.picture() and "trained for jpeg" in foreign.headers["Cddb-Warning"]
        assert "choose from old, jpeg" in server.post(png(4, 4), "model=new").error(404)
        assert "cannot listen" in cddb("serve", "--listen", server.address, code=1).stderr
    twice = ["--model", jpeg, "--model", jpeg]
    assert "two models are named jpeg" in cddb("serve", "--listen", 0, *twice, code=2).stderr


@pytest.mark.parametrize("source", ["file", "environment"])
def test_every_route_but_health_needs_the_token(tmp_path, source):
    (tmp_path / "token").write_text("s3cret\r\n", "utf-8-sig")
    options, env = ["--token-file", tmp_path / "token"], None
    if source == "environment":
        options, env = [], {"CDDB_TOKEN": "s3cret"}
    models = ["/v2/models/jpeg", "/v2/models/jpeg/versions/1"]
    routes = [("GET", path) for path in ["/v2", "/metrics", *models, "/v2/models/no", "/no"]]
    routes += [("POST", "/v1/restore"), ("PUT", "/v2"), *(("POST", f"{m}/infer") for m in models)]
    routes += [("POST", "/v2/repository/index"), *(("GET", f"{m}/config") for m in models)]
    with Server(*options, env=env) as server:
        for method, path in routes:
            for wrong in [
                None,
                "Bearer s3cre",
                "Bearer s3crets",
                "Bearer ",
                "Basic s3cret",
                "s3cret",
            ]:
                reply = server.call(method, path, b"", wrong and {"Authorization": wrong})
                assert "token" in reply.error(401) and reply.headers["WWW-Authenticate"] == "Bearer"
            assert server.call(method, path, b"", {"Authorization": "bearer s3cret"}).status != 401
        for path in ["/v2/health/live", "/v2/health/ready", *(f"{m}/ready" for m in models)]:
            assert server.get(path).status == 200
        restored = server.post(png(4, 4), headers={"Authorization": "Bearer s3cret"}).picture()
        assert Image.open(io.BytesIO(restored)).size == (16, 16)
        assert "s3cre" not in server.log.read_text()


def test_an_open_address_or_an_empty_token_is_refused(tmp_path):
    # The address is one that no machine has, so nothing could listen there even without the check.
    assert "--no-auth" in cddb("serve", "--listen", "192.0.2.1:8000", code=2).stderr
    (tmp_path / "token").write_text("\n")
    message = cddb("serve", "--listen", 0, "--token-file", tmp_path / "token", code=2).stderr
    assert "token: the token is empty" in message


def test_metrics_and_the_log_tell_what_happened():
    with Server() as server:
        server.post(png(4, 4)).picture(), server.post(b"words").error(400)
        for status in ("200", "400"):
            assert server.metric("requests_total", route="/v1/restore", status=status) == 1
        for name in ("queue_seconds", "compute_seconds", "request_seconds", "batch_size"):
            assert server.metric(f"{name}_count") == 1 and server.metric(f"{name}_sum") > 0
        assert server.metric("device_free_bytes", device="cpu") > 0
        good, bad = server.events("request")
        assert (good["status"], good["route"], good["error"]) == (200, "/v1/restore", None)
        assert "damaged" in bad["error"] and bad["client"].startswith("127.0.0.1:")
        assert json.loads(server.get("/v2/health/live").body) == {"live": True}


def test_bash_completes_commands_and_options():
    script = cddb("completions", "bash").stdout
    ask = 'COMP_WORDS=(cddb serve --lis); COMP_CWORD=2; _cddb cddb --lis serve; echo "$COMPREPLY"'
    run = subprocess.run(["bash"], input=script + ask, capture_output=True, text=True, timeout=60)
    assert run.stdout == "--listen\n", run.stderr
