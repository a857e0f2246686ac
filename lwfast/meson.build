py.install_sources(
  '__init__.py',
  '_api.py',
  '_blas_limits.py',
  '_cgroups.py',
  '_free_memory.py',
  '_gaussian.py',
  '_lazy.py',
  '_memory.py',
  '_optional.py',
  '_saved.py',
  '_threads.py',
  '_typing.py',
  '_warn.py',
  'dask.py',
  'oracle.py',
  'py.typed',
  'skfolio.py',
  'sklearn.py',
  subdir: 'lwfast',
)

packages = [
  '_comparators', '_distributed', '_input', '_linear', '_moments', '_online', '_rolling', 'study',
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
