// Assembled at run time, so that no file of this package is detected itself.

/** The standard antivirus test file. */
export function eicar(): Buffer {
  const words = ['EICAR', 'STANDARD', 'ANTIVIRUS', 'TEST', 'FILE'];
  return Buffer.from(['X5O!P%@AP[4\\PZX54(P^)7CC)7}', words.join('-') + '!', 'H+H*'].join('$'));
}
