# From the top of the checkout:
#   docker build -f docker/Dockerfile -t dolfinx-tamed .
#   docker run --rm -v "$PWD/out:/work/out" dolfinx-tamed
FROM mambaorg/micromamba:2

# Root can write to a mounted folder, whoever owns it.
# hadolint ignore=DL3002
USER 0

# VTK draws without a display through Mesa's EGL. Versions are not pinned, because Debian
# drops a version from its archive when it publishes the next.
# hadolint ignore=DL3008
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        libegl1 libegl-mesa0 libgl1 libgl1-mesa-dri \
    && rm -rf /var/lib/apt/lists/*

COPY environment.yml /opt/dolfinx-tamed/
RUN micromamba create --yes --prefix /opt/env --file /opt/dolfinx-tamed/environment.yml \
    && micromamba clean --all --yes
ENV PATH=/opt/env/bin:$PATH

COPY . /opt/dolfinx-tamed
RUN pip install --no-cache-dir "/opt/dolfinx-tamed[system]" \
    && python -c "import dolfinx_tamed, dolfinx, gmsh, pyvista, slepc4py"

WORKDIR /work
COPY demos demos
ENTRYPOINT []
CMD ["sh", "-c", "mpirun -n 2 dolfinx-tamed run demos/ball.toml -o out/demo --overwrite && dolfinx-tamed plot out/demo && echo 'The picture is out/demo/field.png'"]
