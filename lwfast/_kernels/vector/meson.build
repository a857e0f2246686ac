# ops.c is compiled once for each instruction set and precision; cpu.c picks at import.
maths = cc.find_library('m', required: false)
vector_defines = ['-DLWFAST_CHECKED=' + get_option('checked').to_int().to_string()]

instruction_sets = {'baseline': ['-DVECTOR_BYTES=16']}
# MSVC has no vector types, and MinGW's GCC misaligns the wide ones on the stack.
has_wide_vectors = cc.get_id().contains('clang') or (
  cc.get_argument_syntax() == 'gcc' and host_machine.system() != 'windows'
)
if host_machine.cpu_family() == 'x86_64' and has_wide_vectors
  avx2 = ['-mavx2', '-mfma']
  vector_defines += '-DLWFAST_X86'
  instruction_sets += {'avx2': avx2 + ['-DVECTOR_BYTES=32']}
  instruction_sets += {'avx512': avx2 + ['-mavx512f', '-mavx512vl', '-DVECTOR_BYTES=64']}
  if get_option('checked')
    instruction_sets += {'avx512_on_avx2': avx2 + ['-DVECTOR_BYTES=64']}
  endif
endif
if get_option('checked')
  instruction_sets += {'scalar': ['-DVECTOR_BYTES=0']}
endif

common = []
foreach flag : ['-fopenmp-simd', '-ffp-contract=fast', '-fno-math-errno', '-Wno-psabi']
  common += cc.get_supported_arguments(cc.get_id() == 'clang-cl' ? '/clang:' + flag : flag)
endforeach
# Newer GCCs fuse a multiply and an add in some loops and not in others. Entries (i, j) and (j, i)
# can fall in different loops, and must be rounded alike.
if cc.get_id() == 'gcc'
  common += cc.get_supported_arguments('--param=avoid-fma-max-bits=0')
endif
vector_libraries = [static_library('cpu', 'cpu.c', c_args: vector_defines, gnu_symbol_visibility: 'hidden')]
foreach name, flags : instruction_sets
  foreach bits : ['32', '64']
    table = 'lw_@0@_@1@'.format(name, bits)
    vector_libraries += static_library(
      table, 'ops.c',
      c_args: common + flags + ['-DREAL_BITS=' + bits, '-DTABLE=' + table],
      gnu_symbol_visibility: 'hidden',
    )
  endforeach
endforeach
