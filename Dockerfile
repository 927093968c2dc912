# BASE is any Debian or Ubuntu image with Node 20 or later and npm.
# docs/install.md has the capabilities, namespaces and mounts that the container needs.
ARG BASE=node:24-slim

FROM ${BASE} AS build
RUN apt-get update && apt-get install --yes --no-install-recommends g++ make python3
WORKDIR /src
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts --no-audit --no-fund --loglevel=error
COPY . .
RUN npm run build && scripts/stage /opt/fangate

FROM ${BASE}
COPY --from=build /opt/fangate /opt/fangate
RUN ln -s /opt/fangate/bin/fangate.js /usr/local/bin/fangate
# Healthy means that every watch is marked and a scanner answers.
HEALTHCHECK --interval=30s --timeout=10s --start-period=2m CMD fangate status || exit 1
ENTRYPOINT ["fangate"]
# The image has no policy: mount yours at /etc/fangate/policy.yaml.
CMD ["run"]
