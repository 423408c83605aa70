# One image for the orchestrator and the agents. Its context is a checkout or a bundle's image/.
ARG BASE_IMAGE=python:3.12-slim

# The dependencies have a stage of their own, so a change to dli rebuilds in seconds.
FROM ${BASE_IMAGE} AS dependencies
WORKDIR /source
# requirements.txt holds what a Python problem imports. The brackets make it optional.
COPY pyproject.toml constraints.txt requirements.tx[t] ./
RUN python3 -m venv --without-pip /opt/dli \
 && python3 -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" > needed.txt \
 && touch requirements.txt \
 && python3 -m pip --python /opt/dli/bin/python install --no-cache-dir \
        -c constraints.txt -r needed.txt -r requirements.txt

FROM dependencies AS package
COPY . .
RUN python3 -m pip --python /opt/dli/bin/python install --no-cache-dir --no-deps --root /staged .

FROM ${BASE_IMAGE}
# A new volume takes the owner of the folder that it is mounted on.
RUN groupadd --gid 10001 dli \
 && useradd --uid 10001 --gid dli --no-create-home --home-dir /tmp --no-log-init dli \
 && install -d -o dli -g dli /data
COPY --from=dependencies /opt/dli /opt/dli
COPY --from=package /staged/opt/dli /opt/dli
ENV PATH=/opt/dli/bin:$PATH PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /data
# Starting Python every few seconds would disturb the timings, and the base image has no curl.
HEALTHCHECK --interval=5s --timeout=3s --start-period=60s \
    CMD ["bash", "-c", "exec 3<>/dev/tcp/127.0.0.1/7080 && printf 'GET /healthz HTTP/1.0\\r\\n\\r\\n' >&3 && read -r _ status _ <&3 && [ \"$status\" = 200 ]"]
ENTRYPOINT ["dli"]
