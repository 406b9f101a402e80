# From the project's root: docker build -f deploy/Dockerfile -t dnmf .
FROM python:3.13-slim

COPY . /src
# numba ties its cache to the sources' times, and image layers drop fractions of a second.
RUN pip install --no-cache-dir "/src[all]" \
    && cd /usr/local/lib/python3.13/site-packages \
    && find dnmf -name '*.py' -exec touch -d 2020-01-01 {} + \
    && python -m compileall -q dnmf \
    && cp /src/deploy/sitecustomize.py . \
    && useradd --create-home --uid 1000 dnmf

USER 1000
WORKDIR /home/dnmf
ENV NUMBA_CACHE_DIR=/home/dnmf/kernels
RUN python /src/deploy/compile_kernels.py

CMD ["dnmf", "--help"]
