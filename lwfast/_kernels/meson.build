subdir('vector')

# SciPy 1.18 names its BLAS integer; before that it is always int.
blas_integer = run_command(py, '-c', '''
import pathlib, scipy
named = "blas_int" in (pathlib.Path(scipy.__file__).parent / "linalg/cython_blas.pxd").read_text()
print("from scipy.linalg.cython_blas cimport blas_int" if named else "ctypedef int blas_int")
''', check: true).stdout().strip()
configure_file(
  input: 'blas_integer.pxd.in', output: 'blas_integer.pxd',
  configuration: {'DECLARATION': blas_integer},
)

checks = get_option('checked') ? 'True' : 'False'
directives = [
  'language_level=3', 'cdivision=True', 'wraparound=False', 'auto_pickle=False', 'binding=False',
  'embedsignature=True', 'boundscheck=' + checks, 'initializedcheck=' + checks,
]
cython_args = ['-X', ','.join(directives), '-I', meson.current_build_dir()]

# Cython's support for memoryviews is compiled once here, and not into each module that uses them.
cython = meson.get_compiler('cython').cmd_array()
py.extension_module(
  '_memoryviews',
  custom_target(
    output: '_memoryviews.c',
    command: [cython, cython_args, '--generate-shared', '@OUTPUT@'],
  ),
  limited_api: '3.11',
  subdir: 'lwfast/_kernels',
  install: true,
)

# The modules of each folder. docs/contributing.md has a map of them.
folders = {
  '': ['runtime', 'team', 'screens'],
  'linalg': ['product', 'factor', 'packed', 'updated', 'vectors', 'ridge'],
  'sums': ['moments', 'row_sums', 'assembly', 'leave_one_out'],
  'blocks': ['block', 'gram', 'gram_moments', 'gram_solves', 'core_solves'],
  'portfolio': [
    'minimise', 'bounded', 'budget', 'constrained', 'penalised', 'limits', 'columns', 'gradient',
    'quadratic', 'dual', 'newton_step', 'responses', 'parallel_rows',
    'decisions', 'widening', 'parity', 'drift', 'prices', 'ledger',
  ],
  'forecast': ['volatilities'],
}
fs = import('fs')
foreach folder, modules : folders
  installed = 'lwfast/_kernels' / folder
  py.install_sources(folder / '__init__.py', subdir: installed)
  foreach name : modules
    py.extension_module(
      name, folder / name + '.pyx',
      cython_args: cython_args + ['--shared', 'lwfast._kernels._memoryviews'],
      c_args: vector_defines,
      include_directories: 'vector',
      link_with: name == 'runtime' ? vector_libraries : [],
      dependencies: maths,
      limited_api: '3.11',
      subdir: installed,
      install: true,
    )
    if fs.exists(folder / name + '.pyi')  # a module that only kernels use has none
      py.install_sources(folder / name + '.pyi', subdir: installed)
    endif
  endforeach
endforeach
