import type { NodeId } from '../../../core/adapters.js';
import { hashText, scramble } from '../../../core/hash.js';
import type { FleetView } from '../inputs.js';

interface Member {
  readonly id: NodeId;
  readonly incarnation: string;
  /** Differs between two stays of one id in the fleet. */
  readonly identity: string;
  readonly hash: number;
}

/** One view's members, and which of them owns a key: by rendezvous hashing, so that a change moves few keys. */
export class Ring {
  /** Equal on two nodes exactly when they agree on the view. */
  readonly id: string;
  readonly members: readonly Member[];
  readonly #epoch: string;
  readonly #number: number;
  readonly #ids: ReadonlySet<NodeId>;
  readonly #expelled: readonly string[];

  constructor({ epoch, number, members, expelled = [] }: Pick<FleetView, 'epoch' | 'number' | 'members' | 'expelled'>) {
    this.#expelled = expelled;
    this.#epoch = epoch;
    this.#number = number;
    this.members = members
      .map(({ id, incarnation }) => ({ id, incarnation, identity: `${id}\0${incarnation}`, hash: hashText(id) }))
      .sort((a, b) => (a.id < b.id ? -1 : 1));
    this.#ids = new Set(members.map(({ id }) => id));
    const everyone = this.members.map(({ identity }) => identity).join('\0');
    this.id = [epoch, number, hashText(everyone) >>> 0, hashText(`${everyone.length}${everyone}`) >>> 0].join('/');
  }

  has(id: NodeId): boolean {
    return this.#ids.has(id);
  }

  /** Undefined only where there are no members. */
  ownerOf(key: string): Member | undefined {
    if (this.members.length === 1) return this.members[0];
    const hash = hashText(key);
    let owner: Member | undefined;
    let highest = Number.NEGATIVE_INFINITY;
    for (const member of this.members) {
      const score = scramble(hash ^ member.hash);
      if (score <= highest) continue;
      highest = score;
      owner = member;
    }
    return owner;
  }

  hasSameOwner(other: Ring, key: string): boolean {
    return this.ownerOf(key)?.identity === other.ownerOf(key)?.identity;
  }

  /** Whether the key had another owner in any of the `earlier` views. */
  hasMovedSince(earlier: readonly Ring[], key: string): boolean {
    return earlier.some((ring) => !ring.hasSameOwner(this, key));
  }

  /** How many changes the view with the id `other` is ahead of this one. NaN if it is of another epoch. */
  stepsTo(other: string): number {
    const prefix = `${this.#epoch}/`;
    return other.startsWith(prefix) ? Number.parseInt(other.slice(prefix.length), 10) - this.#number : Number.NaN;
  }

  /** Whether a member of an earlier view is known to have been removed only after its view had run out. */
  wasExpelled(member: Member | undefined): boolean {
    return member !== undefined && this.#expelled.includes(member.incarnation);
  }

  /** Whether anyone was expelled between `earlier` and this view. */
  hasExpelledSince(earlier: Ring): boolean {
    return this.#expelled.at(-1) !== earlier.#expelled.at(-1);
  }

  /** Whether nobody has joined since `earlier`, which this view follows, and all who are gone were expelled. */
  onlyLacksExpelledOf(earlier: Ring): boolean {
    const expelled = earlier.members.filter((member) => this.wasExpelled(member));
    return expelled.length === this.#number - earlier.#number;
  }

  /**
   * How this view follows `earlier`. `next`: directly. `later`: after others, but every change shows in the difference,
   * so a key with the same owner in both had it throughout. `unrelated`: any key may have had another owner in between.
   */
  follows(earlier: Ring): 'next' | 'later' | 'unrelated' {
    const before = new Set(earlier.members.map(({ identity }) => identity));
    const stayed = this.members.filter(({ identity }) => before.has(identity)).length;
    const changes = before.size + this.members.length - 2 * stayed;
    if (this.#epoch !== earlier.#epoch || this.#number - earlier.#number !== changes) return 'unrelated';
    return changes === 1 ? 'next' : 'later';
  }
}
