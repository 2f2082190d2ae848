/** What the queue needs to know of a writer. */
interface Queued {
  readonly kind: 'put' | 'borrow';
  readonly call: number | undefined;
  readonly purpose?: string;
  readonly refresh?: object;
  asked: boolean;
}

interface Place<Writer> {
  writer: Writer;
  /** Grows towards the end of the queue. */
  readonly order: number;
  previous: Place<Writer> | undefined;
  next: Place<Writer> | undefined;
}

/** Whether it is an invalidation that no caller waits for. */
export const isOwed = (writer: Queued): boolean =>
  writer.kind === 'put' && writer.call === undefined && !writer.refresh;

const isUpdate = (writer: Queued): boolean => writer.kind === 'borrow' && writer.purpose === 'update';

/** The writers that wait for one key, oldest first. It is a linked list, because thousands may give up in any order. */
export class WriterQueue<Writer extends Queued> {
  /** How many of the writers are updates. */
  updates = 0;
  #first: Place<Writer> | undefined;
  #last: Place<Writer> | undefined;
  /** A queue has one owed invalidation at most. */
  #owed: Place<Writer> | undefined;
  /** Made when it is first needed, which for most queues is never. */
  #byCall: Map<number | undefined, Place<Writer>> | undefined;

  get first(): Writer | undefined {
    return this.#first?.writer;
  }

  /** The first writer that is not an owed invalidation. */
  get firstAwaited(): Writer | undefined {
    return (this.#first === this.#owed ? this.#first?.next : this.#first)?.writer;
  }

  push(writer: Writer): void {
    const previous = this.#last;
    const place = { writer, order: (previous?.order ?? 0) + 1, previous, next: undefined };
    if (previous) previous.next = place;
    else this.#first = place;
    this.#last = place;
    if (isUpdate(writer)) this.updates++;
    if (isOwed(writer)) this.#keepLaterDebt(place);
    else if (writer.call !== undefined) this.#byCall?.set(writer.call, place);
  }

  find(call: number): Writer | undefined {
    return this.#placeOfCall(call)?.writer;
  }

  /** With `debt`, that invalidation takes the writer's place. */
  remove(writer: Writer, debt?: Writer): void {
    let place = this.#first;
    if (place?.writer !== writer && writer.call !== undefined) place = this.#placeOfCall(writer.call);
    while (place && place.writer !== writer) place = place.next;
    if (!place) return;
    if (isUpdate(writer)) this.updates--;
    this.#byCall?.delete(writer.call);
    if (!debt) this.#unlink(place);
    else {
      place.writer = debt;
      this.#keepLaterDebt(place);
    }
  }

  forgiveDebt(): void {
    if (this.#owed) this.#unlink(this.#owed);
  }

  /** Notes that a request for the token has been sent. Only the newest writers and the debt can lack that mark. */
  markAsked(): void {
    for (let place = this.#last; place && (place === this.#owed || !place.writer.asked); place = place.previous)
      place.writer.asked = true;
    if (this.#owed) this.#owed.writer.asked = true;
  }

  every(test: (writer: Writer) => boolean): boolean {
    let place = this.#first;
    while (place && test(place.writer)) place = place.next;
    return place === undefined;
  }

  /** The writer that is being looked at may be removed meanwhile. */
  *[Symbol.iterator](): Generator<Writer> {
    for (let place = this.#first; place; place = place.next) yield place.writer;
  }

  /** One invalidation does the work of all that come before it. */
  #keepLaterDebt(place: Place<Writer>): void {
    if (this.#owed && this.#owed.order > place.order) this.#unlink(place);
    else {
      this.forgiveDebt();
      this.#owed = place;
    }
  }

  #placeOfCall(call: number): Place<Writer> | undefined {
    if (!this.#byCall) {
      this.#byCall = new Map();
      for (let place = this.#first; place; place = place.next) this.#byCall.set(place.writer.call, place);
    }
    return this.#byCall.get(call);
  }

  #unlink(place: Place<Writer>): void {
    const { previous, next } = place;
    if (previous) previous.next = next;
    else this.#first = next;
    if (next) next.previous = previous;
    else this.#last = previous;
    if (place === this.#owed) this.#owed = undefined;
  }
}
