"""moto's S3 on 127.0.0.1, behind injected faults. It prints its port.

POST /_faults sets `latency` in s, `failing` (every n-th request), and `denied` (a part of the
paths to refuse). It answers with what it has seen since the last time.
"""

import itertools
import json
import logging
import threading
import time

from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug import Request, Response
from werkzeug.serving import make_server

moto, serial = create_backend_app("s3"), threading.Lock()
faults, seen, reading, numbers = {}, {}, set(), itertools.count(1)


def error(status, code):
    return Response(f"<Error><Code>{code}</Code><Message>{code}</Message></Error>", status)


@Request.application
def app(request):
    if request.path == "/_faults":
        answer = json.dumps(seen)
        for record, new in (
            (faults, request.json),
            (seen, {"failed": 0, "at_once": 0, "gets": []}),
        ):
            record.clear()
            record.update(new)
        return Response(answer)
    number = next(numbers)
    if request.method == "GET" and "/Ex/c/" in request.path:
        reading.add(number)
        seen["at_once"] = max(seen["at_once"], len(reading))
        seen["gets"].append(request.path)
    time.sleep(faults.get("latency", 0))
    reading.discard(number)
    if faults.get("denied", "\0") in request.path:
        return error(403, "AccessDenied")
    with serial:  # moto's conditional writes are not atomic
        response = Response.from_app(moto, request.environ, buffered=True)
    if number % faults.get("failing", 10**9):
        return response
    seen["failed"] += 1  # after the request took effect, which is the harder case
    if request.method == "GET" and response.status_code == 200 and seen["failed"] % 2:
        response.response = [response.get_data()[:-3]]  # short of its Content-Length
        return response
    return error(503, "SlowDown") if seen["failed"] % 3 else error(500, "InternalError")


if __name__ == "__main__":
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, app, threaded=True)
    print(server.port, flush=True)
    server.serve_forever()
