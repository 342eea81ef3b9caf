# Build from the root of the checkout: docker build -f docker/Dockerfile -t tv_dolfinx .
ARG TAG=v0.11.0
FROM dolfinx/dolfinx:${TAG}
ARG EXTRA=demos
COPY . /opt/tv_dolfinx
RUN /opt/tv_dolfinx/docker/install.sh "${EXTRA}"
ENV OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
WORKDIR /work
