# Publishes the image and the chart for a tag. It has not been run.
# It needs the variables REGISTRY (a host) and REGISTRY_PATH, and the secrets REGISTRY_USER and REGISTRY_PASSWORD.
name: release
on:
  push: {tags: ["v*"]}
permissions: {contents: read}
jobs:
  release:
    runs-on: ubuntu-24.04
    env:
      TARGET: ${{ vars.REGISTRY }}/${{ vars.REGISTRY_PATH }}
    steps:
      - uses: actions/checkout@v4
      - name: Check that the tag is the chart's version
        run: |
          grep -qx "appVersion: ${GITHUB_REF_NAME#v}" charts/mbms-operator/Chart.yaml
          echo "VERSION=${GITHUB_REF_NAME#v}" >>"$GITHUB_ENV"
      - uses: docker/setup-qemu-action@v3
      - uses: docker/setup-buildx-action@v3
      - uses: docker/login-action@v3
        with:
          registry: ${{ vars.REGISTRY }}
          username: ${{ secrets.REGISTRY_USER }}
          password: ${{ secrets.REGISTRY_PASSWORD }}
      - uses: docker/build-push-action@v6
        with:
          context: .
          platforms: linux/amd64,linux/arm64
          push: true
          tags: ${{ env.TARGET }}/mbms-operator:${{ env.VERSION }}
      - uses: azure/setup-helm@v4
      - name: Publish the chart
        run: |
          sed -i "s|^  repository: .*|  repository: $TARGET/mbms-operator|" charts/mbms-operator/values.yaml
          helm package charts/mbms-operator
          helm push "mbms-operator-$VERSION.tgz" "oci://$TARGET/charts"
