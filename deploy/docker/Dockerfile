# From the repository's root: docker build -f deploy/docker/Dockerfile -t pgbaton:0.1.0 .
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
RUN apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev
WORKDIR /source
COPY pyproject.toml setup.py MANIFEST.in README.md ./
COPY actors actors
COPY admin admin
COPY protocol protocol
RUN python -m venv /opt/pgbaton && /opt/pgbaton/bin/pip install --no-cache-dir .

FROM ${BASE}
RUN useradd --uid 10001 --user-group --create-home --home-dir /var/lib/pgbaton pgbaton
COPY --from=build /opt/pgbaton /opt/pgbaton
ENV PATH=/opt/pgbaton/bin:$PATH
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /var/lib/pgbaton
EXPOSE 6432 9127
ENTRYPOINT ["pgbaton"]
CMD ["run", "-F", "json", "/etc/pgbaton/pgbaton.yaml"]
