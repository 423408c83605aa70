# One image for the orchestrator and the agents. Its context is a checkout or a bundle's image/.
ARG BASE_IMAGE=python:3.12-slim

FROM ${BASE_IMAGE} AS build
COPY . /source
# requirements.txt, which only a bundle has, lists what a Python problem imports.
RUN cd /source \
 && python3 -m pip wheel --quiet --no-cache-dir --no-deps --wheel-dir /package . \
 && touch requirements.txt && cp requirements.txt /package \
 && mkdir /pins && cp constraints.txt /pins \
 && python3 -c "import tomllib; print(*sorted(tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies']), sep='\n')" > /pins/needed.txt

FROM ${BASE_IMAGE}
ARG PIP="python3 -m pip --python /opt/dli/bin/python install --quiet --no-cache-dir -c /pins/constraints.txt"
WORKDIR /data
# Starting Python every few seconds would disturb the timings, and the base image has no curl.
HEALTHCHECK --interval=5s --timeout=3s --start-period=60s \
    CMD ["bash", "-c", "exec 3<>/dev/tcp/127.0.0.1/7080 && printf 'GET /healthz HTTP/1.0\\r\\n\\r\\n' >&3 && read -r _ status _ <&3 && [ \"$status\" = 200 ]"]
ENTRYPOINT ["dli"]
# The dependencies have a layer of their own, which a change to dli leaves in the cache.
# A new volume takes the owner of the folder that it is mounted on, hence the chown.
COPY --from=build /pins /pins
RUN groupadd --gid 10001 dli \
 && useradd --uid 10001 --gid dli --no-create-home --home-dir /tmp --no-log-init dli \
 && chown dli:dli /data \
 && python3 -m venv --without-pip /opt/dli \
 && $PIP --no-compile -r /pins/needed.txt \
 && cd /opt/dli/lib/*/site-packages \
 && find networkx numpy scipy -name tests -prune -exec rm -r {} + && rm -rf plotly/labextension
COPY --from=build /package /package
# Of the dependencies, only the modules that the services load get bytecode. The rest still import.
RUN $PIP -r /package/requirements.txt /package/*.whl \
 && /opt/dli/bin/python -m dli_cli.deploy.warming
ENV PATH=/opt/dli/bin:$PATH PYTHONUNBUFFERED=1
USER 10001:10001
