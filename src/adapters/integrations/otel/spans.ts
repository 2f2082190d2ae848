import {
  type Attributes,
  type Context,
  context,
  type Span,
  SpanStatusCode,
  type Tracer,
  trace,
} from '@opentelemetry/api';
import { reasonOf } from '../../../core/errors.js';
import { errorType } from './attributes.js';

/** Starts and ends the spans of one keyspace. */
export class Spans {
  readonly #tracer: Tracer;
  readonly #attributes: Attributes;
  readonly #includeKeys: boolean;

  constructor(tracer: Tracer, attributes: Attributes, includeKeys: boolean) {
    this.#tracer = tracer;
    this.#attributes = attributes;
    this.#includeKeys = includeKeys;
  }

  /** The name of a namespace is often a tenant's or a user's, so it is kept as private as a key. */
  within(name: string): Spans {
    if (!this.#includeKeys) return this;
    const outer = this.#attributes['covey.namespace'];
    const path = outer === undefined ? name : `${outer}/${name}`;
    return new Spans(this.#tracer, { ...this.#attributes, 'covey.namespace': path }, true);
  }

  /** Runs `work` inside a span. */
  async around<T>(
    operation: string,
    key: string | undefined,
    work: () => T | Promise<T>,
    parent = context.active(),
  ): Promise<T> {
    const span = this.#start(operation, key, parent);
    try {
      return await context.with(trace.setSpan(parent, span), work);
    } catch (error) {
      this.#fail(span, error);
      throw error;
    } finally {
      span.end();
    }
  }

  /**
   * Gives `read` a span only if it has to wait or fails. Trying `getCached` first would be simpler, but would keep the
   * cache from refreshing ahead. `inside` gives the context for the read's loader, which a peer's message may start.
   */
  unlessImmediate<T>(operation: string, key: string, read: (inside: () => Context) => Promise<T>): Promise<T> {
    const parent = context.active();
    let span: Span | undefined;
    let settled = false;
    const open = (): Span | undefined => {
      if (!settled) span ??= this.#start(operation, key, parent);
      return span;
    };
    const result = read(() => {
      const opened = open();
      return opened ? trace.setSpan(parent, opened) : parent;
    }).then(
      (value) => {
        settled = true;
        span?.setAttribute('covey.found', value !== undefined).end();
        return value;
      },
      (error: unknown) => {
        span ??= this.#start(operation, key, parent);
        settled = true;
        this.#fail(span, error);
        span.end();
        throw error;
      },
    );
    // Opens the span unless the read was a local hit. A hit's promise is already fulfilled, so the handler above has
    // set `settled` by the time that this microtask runs.
    void Promise.resolve().then(open);
    return result;
  }

  #start(operation: string, key: string | undefined, parent: Context): Span {
    const named = this.#includeKeys && typeof key === 'string';
    const attributes = named ? { ...this.#attributes, 'covey.key': key } : this.#attributes;
    return this.#tracer.startSpan(`covey.${operation}`, { attributes }, parent);
  }

  #fail(span: Span, error: unknown): void {
    span.setAttribute('error.type', errorType(error));
    span.setStatus({ code: SpanStatusCode.ERROR, ...(this.#includeKeys && { message: reasonOf(error) }) });
  }
}
