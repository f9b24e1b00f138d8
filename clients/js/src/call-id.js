// Ids in the form of the server's own, which rise, and so are much cheaper to store.

/** 8 hex digits of the time, 16 random ones, and the first 8 of the SHA-256 of those. */
export function newCallId() {
  const [high, low] = crypto.getRandomValues(new Uint32Array(2));
  const stem = hex(Date.now()) + hex(high) + hex(low);
  return stem + hex(firstWordOfSha256(stem));
}

/** @type {(word: number) => string} */
const hex = (word) => (word >>> 0).toString(16).padStart(8, "0");

/** @type {number[]} */
const PRIMES = [];
for (let number = 2; PRIMES.length < 64; number++) {
  if (PRIMES.every((prime) => number % prime)) PRIMES.push(number);
}
const SHA_START = PRIMES.slice(0, 8).map((prime) => (Math.sqrt(prime) * 2 ** 32) | 0);
const SHA_ROUNDS = PRIMES.map((prime) => (Math.cbrt(prime) * 2 ** 32) | 0);

/** @type {(word: number, bits: number) => number} */
const rotate = (word, bits) => (word >>> bits) | (word << (32 - bits));

/**
 * `crypto.subtle` is asynchronous, and pages without TLS lack it. This guards no secret: with a
 * wrong checksum an id would only be dearer to store.
 * @param {string} text At most 55 characters of ASCII, which make one block.
 */
function firstWordOfSha256(text) {
  const words = new Array(64).fill(0);
  for (let at = 0; at <= text.length; at++) {
    words[at >> 2] |= (at < text.length ? text.charCodeAt(at) : 0x80) << (24 - 8 * (at & 3));
  }
  words[15] = text.length * 8;
  let [a, b, c, d, e, f, g, h] = SHA_START;
  for (let round = 0; round < 64; round++) {
    if (round >= 16) {
      const [x, y] = [words[round - 15], words[round - 2]];
      const mixed = (rotate(x, 7) ^ rotate(x, 18) ^ (x >>> 3)) + (rotate(y, 17) ^ rotate(y, 19) ^ (y >>> 10));
      words[round] = (words[round - 16] + words[round - 7] + mixed) | 0;
    }
    const choice = (rotate(e, 6) ^ rotate(e, 11) ^ rotate(e, 25)) + ((e & f) ^ (~e & g));
    const majority = (rotate(a, 2) ^ rotate(a, 13) ^ rotate(a, 22)) + ((a & b) ^ (a & c) ^ (b & c));
    const sum = h + choice + SHA_ROUNDS[round] + words[round];
    [a, b, c, d, e, f, g, h] = [(sum + majority) | 0, a, b, c, (d + sum) | 0, e, f, g];
  }
  return SHA_START[0] + a;
}
