# From the project's root: docker build -f deploy/Dockerfile -t dnmf .
FROM python:3.13-slim

COPY . /src
# The kernels are compiled into the package's own folder, where any user can read them.
RUN pip install --no-cache-dir "/src[all]" \
    && cp /src/deploy/sitecustomize.py /usr/local/lib/python3.13/site-packages \
    && python /src/deploy/compile_kernels.py \
    && useradd --create-home --uid 1000 dnmf \
    && chmod 755 /home/dnmf

USER 1000
WORKDIR /home/dnmf

CMD ["dnmf", "--help"]
