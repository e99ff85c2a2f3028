# One image for every service. The base needs Python 3.11 or later, with venv.
ARG BASE_IMAGE=python:3.13-slim

FROM ${BASE_IMAGE} AS packages
# Only what a service and the observer import. `rot-net deploy` adds "numba" for large groups,
# "scipy" for an observer that holds the topology, that and "clarabel" for parties with their own models,
# and the readers of workbooks.
# Of Plotly, only the script is used.
ARG EXTRA_PACKAGES=""
RUN python3 -m venv /opt/venv \
 && /opt/venv/bin/pip install --no-cache-dir aiohttp cryptography msgpack msgspec numpy orjson pyzmq rich tomli-w typer ${EXTRA_PACKAGES} \
 && /opt/venv/bin/pip install --no-cache-dir --no-deps --no-compile plotly \
 && /opt/venv/bin/pip uninstall --yes pip setuptools \
 && find /opt/venv/lib/*/site-packages/plotly -type f ! -name plotly.min.js -delete \
 && find /opt/venv -type d -name tests -prune -exec rm -r {} + \
 && find /opt/venv/lib -type d -empty -delete \
 && rm -rf /opt/venv/share

FROM ${BASE_IMAGE}
COPY --from=packages /opt/venv /opt/venv
COPY rot_net /app/rot_net
RUN chmod -R a+rX /app && /opt/venv/bin/python -m compileall -q /app && install -d -o 10001 /keys/own /noise
ENV PYTHONPATH=/app PYTHONUNBUFFERED=1 OPENBLAS_NUM_THREADS=1 NUMBA_CACHE_DIR=/tmp/numba
USER 10001
ENTRYPOINT ["/opt/venv/bin/python", "-m", "rot_net"]
CMD ["node", "/node.toml"]
