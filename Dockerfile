ARG PYTHON=python:3.11-slim-bookworm

FROM ${PYTHON} AS build
WORKDIR /source
COPY requirements.txt .
RUN python -m venv --without-pip /opt/venv \
    && pip --python /opt/venv/bin/python install --no-cache-dir --no-deps -r requirements.txt
COPY pyproject.toml README.md LICENSE ./
COPY examples examples
COPY operator operator
RUN pip --python /opt/venv/bin/python install --no-cache-dir --no-deps .

FROM ${PYTHON}
# Without a name for the user, a runtime that is given only its number picks group 0.
RUN echo 'mbms:x:65532:65532::/nonexistent:/usr/sbin/nologin' >>/etc/passwd && echo 'mbms:x:65532:' >>/etc/group
COPY --from=build /opt/venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH
USER 65532:65532
ENTRYPOINT ["mbms-operator"]
CMD ["run"]
