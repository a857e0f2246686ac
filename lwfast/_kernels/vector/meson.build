# ops.c is compiled once for each instruction set and precision; cpu.c picks at import.
maths = cc.find_library('m', required: false)
vector_defines = ['-DLWFAST_CHECKED=' + get_option('checked').to_int().to_string()]

instruction_sets = {'baseline': ['-DVECTOR_BYTES=16']}
if host_machine.cpu_family() == 'x86_64' and cc.get_argument_syntax() == 'gcc'
  avx2 = ['-mavx2', '-mfma']
  instruction_sets += {'avx2': avx2 + ['-DVECTOR_BYTES=32']}
  # MinGW's GCC misaligns vectors on the stack, so Windows has the baseline alone.
  if host_machine.system() == 'windows'
    instruction_sets = {'baseline': instruction_sets['baseline']}
  else
    vector_defines += '-DLWFAST_X86'
    instruction_sets += {'avx512': avx2 + ['-mavx512f', '-mavx512vl', '-DVECTOR_BYTES=64']}
    if get_option('checked')
      instruction_sets += {'avx512_on_avx2': avx2 + ['-DVECTOR_BYTES=64']}
    endif
  endif
endif
if get_option('checked')
  instruction_sets += {'scalar': ['-DVECTOR_BYTES=0']}
endif

common = cc.get_supported_arguments('-fopenmp-simd', '-ffp-contract=fast', '-fno-math-errno', '-Wno-psabi')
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
