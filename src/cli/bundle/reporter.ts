import type { BundleProgress, SkippedFile } from '../../miss-compensation/index.js';

const REASONS: Record<SkippedFile['reason'], string | undefined> = {
  changed: 'it has a local change',
  missing: 'the cache does not hold all of it',
  held: undefined,
  'other-version': 'the cache knows another version',
  removed: 'the cache knows that it was removed',
  'no-room': 'there is no room',
};

/** Shows progress on standard error: on one line of a terminal, or else on a new line every two seconds. */
export class Reporter implements Disposable {
  last: BundleProgress = { files: 0, totalFiles: 0, bytes: 0, totalBytes: 0 };
  readonly #quiet: boolean;
  #dueAt = performance.now() + 500;
  #lineIsOpen = false;

  constructor(quiet: boolean) {
    this.#quiet = quiet;
  }

  readonly onProgress = (progress: BundleProgress): void => {
    this.last = progress;
    if (this.#quiet || performance.now() < this.#dueAt) return;
    const { files, totalFiles, bytes, totalBytes } = progress;
    const text = `${files} of ${totalFiles} files, ${megabytes(bytes)} of ${megabytes(totalBytes)} MB`;
    this.#lineIsOpen = process.stderr.isTTY;
    process.stderr.write(this.#lineIsOpen ? `\r${text}` : `${text}\n`);
    this.#dueAt = performance.now() + (this.#lineIsOpen ? 100 : 2000);
  };

  readonly onSkip = ({ path, reason }: SkippedFile): void => {
    if (REASONS[reason]) this.say(`Passed over ${printable(path)}: ${REASONS[reason]}.`);
  };

  say(text: string): void {
    this[Symbol.dispose]();
    if (!this.#quiet) console.error(text);
  }

  [Symbol.dispose](): void {
    if (this.#lineIsOpen) process.stderr.write('\n');
    this.#lineIsOpen = false;
  }
}

/** Escapes control characters, so that a name in an untrusted bundle cannot control the terminal or forge a line. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\\]/gu, (character) => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`);
}

function megabytes(bytes: number): string {
  return (bytes / 1e6).toFixed(1);
}
