name: dashboard

on:
  push:
    branches: [main]
  workflow_dispatch:

permissions: {}

# One run at a time, since each adds to the results of the one before. Of the pushes that come
# during a run, only the last is measured.
concurrency:
  group: dashboard

jobs:
  measure:
    if: github.ref == 'refs/heads/main'
    runs-on: ubuntu-24.04
    permissions:
      contents: write # the branch benchmark-results
    steps:
      - uses: actions/checkout@v6
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: |
          gh auth setup-git
          .ci/dashboard "$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" "$RUNNER_TEMP/site"
        env:
          GH_TOKEN: ${{ github.token }}
      - uses: actions/upload-pages-artifact@v5
        with:
          path: ${{ runner.temp }}/site

  publish:
    needs: measure
    runs-on: ubuntu-latest
    permissions:
      pages: write
      id-token: write
    environment:
      name: github-pages
      url: ${{ steps.pages.outputs.page_url }}
    steps:
      - id: pages
        uses: actions/deploy-pages@v5
