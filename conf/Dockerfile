# SofaDB in a container. Build it from the top of the repository: docs/production.md has the steps.
FROM python:3.11-slim

COPY pyproject.toml README.md /src/
COPY sofadb /src/sofadb
RUN pip install --no-cache-dir "/src[postgres]" \
    && useradd --system --uid 5984 sofadb \
    && install -d -o sofadb -m 700 /var/lib/sofadb

USER sofadb
# The data is a folder inside the volume, because restore and repair cannot swap a mount point.
VOLUME /var/lib/sofadb
ENV SOFADB_HOST=0.0.0.0 SOFADB_DATA=/var/lib/sofadb/data
EXPOSE 5984
ENTRYPOINT ["sofadb"]
CMD ["serve"]
