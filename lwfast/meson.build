py.install_sources(
  '__init__.py',
  '_api.py',
  '_memory.py',
  '_optional.py',
  '_threads.py',
  '_typing.py',
  'py.typed',
  subdir: 'lwfast',
)

foreach package : ['_input', '_linear', '_windows']
  install_subdir(
    package,
    install_dir: py.get_install_dir() / 'lwfast',
    exclude_directories: '__pycache__',
    install_tag: 'python-runtime',
  )
endforeach

subdir('_kernels')
