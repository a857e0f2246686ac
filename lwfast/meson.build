py.install_sources(
  '__init__.py',
  '_api.py',
  'dask.py',
  'oracle.py',
  'py.typed',
  'skfolio.py',
  'sklearn.py',
  subdir: 'lwfast',
)

packages = [
  '_adapters', '_comparators', '_distributed', '_input', '_lib', '_linear', '_moments', '_online',
  '_rolling', 'study',
]
foreach package : packages
  install_subdir(
    package,
    install_dir: py.get_install_dir() / 'lwfast',
    exclude_directories: '__pycache__',
    install_tag: 'python-runtime',
  )
endforeach

subdir('_kernels')
